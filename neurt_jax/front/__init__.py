"""The checked front door: `discover`, and the `Result` that it returns."""
