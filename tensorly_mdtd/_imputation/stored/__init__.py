"""Fill a tensor that is too large for memory, a block at a time.

Everything is tuned on a sample. If slices along some mode are small, the sample is a
few stretches of them, and the others are filled as new slices. Otherwise it is a few
stretches of every mode, and one CP model of the rank that suits it is fitted to the
whole, block by block.
"""
