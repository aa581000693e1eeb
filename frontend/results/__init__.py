"""What an analysis found, as a summary and tables of columns."""
