"""The HTML report: its tables, its methods paragraph, and the page."""
