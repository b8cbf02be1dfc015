"""Raw JSON slices of candles, packed into sorted Parquet parts."""
