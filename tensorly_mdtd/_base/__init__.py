"""What every part needs: backends, checks, labels, limits and small algebra."""
