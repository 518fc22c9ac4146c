"""The HTML report: its plots, its tables, its methods paragraph, and the page."""
