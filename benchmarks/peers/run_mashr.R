# Each file has a column of z for each condition. The first row of its output has the seconds.
suppressMessages(library(mashr))
for (path in commandArgs(trailingOnly = TRUE)) {
  z <- as.matrix(read.table(path))
  set.seed(1)
  seconds <- system.time({
    data <- mash_set_data(z, Shat = 1)
    data <- mash_update_data(data, V = estimate_null_correlation_simple(data))
    # The covariances of the effects are the canonical ones, and some learnt from the strong tests.
    covariances <- cov_canonical(data)
    strong <- get_significant_results(mash_1by1(data), 0.05)
    if (length(strong) > 2 * ncol(z)) {
      start <- cov_pca(data, ncol(z) - 1, subset = strong)
      covariances <- c(covariances, cov_ed(data, start, subset = strong))
    }
    fit <- mash(data, covariances, verbose = FALSE)
  })[["elapsed"]]
  write.table(rbind(seconds, get_lfsr(fit)), paste0(path, ".out"), row.names = FALSE, col.names = FALSE)
}
