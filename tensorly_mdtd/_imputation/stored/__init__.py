"""Fill a tensor that is too large for memory, a block at a time.

An imputer is fitted to a sample. If slices along some mode are small, it fills the
blocks as new slices. Otherwise one CP model, at the rank and on the scale that suit the
sample, is fitted to the whole.
"""
