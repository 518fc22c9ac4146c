"""From columns to a result: encoding, checks, fitting, selection, summaries and saved models."""
