"""How a procedure is run: padding, sampling, chunks, compiling and its cache."""
