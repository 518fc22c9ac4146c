# Arguments: alphas joined by commas, then files of p and covariates.
suppressMessages(library(IHW))
arguments <- commandArgs(trailingOnly = TRUE)
for (path in arguments[-1]) {
  tests <- read.table(path)
  rows <- sapply(as.numeric(strsplit(arguments[1], ",")[[1]]), function(alpha) {
    seconds <- system.time(fit <- ihw(tests[[1]], tests[[2]], alpha))[["elapsed"]]
    c(seconds, rejected_hypotheses(fit))
  })
  write(rows, paste0(path, ".out"), ncolumns = nrow(rows))
}
