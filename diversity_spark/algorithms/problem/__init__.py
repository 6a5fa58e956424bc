"""What is to be maximised, and within which conditions. A plain selection has none."""
