"""The first stage: files and the names of data sets become clean tracks in Parquet."""
