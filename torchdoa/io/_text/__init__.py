"""Text tables, in whatever dialect people and spreadsheets write them."""
