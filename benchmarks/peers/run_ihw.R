# Arguments: TRUE or FALSE for null_proportion, alphas joined by commas, then files of p and covariates.
suppressMessages(library(IHW))
arguments <- commandArgs(trailingOnly = TRUE)
adaptive <- as.logical(arguments[1])
for (path in arguments[-(1:2)]) {
  tests <- read.table(path)
  rows <- sapply(as.numeric(strsplit(arguments[2], ",")[[1]]), function(alpha) {
    seconds <- system.time(
      fit <- ihw(tests[[1]], tests[[2]], alpha, null_proportion = adaptive)
    )[["elapsed"]]
    c(seconds, rejected_hypotheses(fit))
  })
  write(rows, paste0(path, ".out"), ncolumns = nrow(rows))
}
