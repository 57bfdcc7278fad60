"""The steps after the last: simple rules, weighed on the end of the data."""
