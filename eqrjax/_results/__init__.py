"""The one family of results, with their inference, tables, plots and storage."""
