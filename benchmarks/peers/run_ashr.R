# Each file has an estimate, its standard error and the degrees of freedom. ashr has its defaults.
suppressMessages(library(ashr))
for (path in commandArgs(trailingOnly = TRUE)) {
  tests <- read.table(path, col.names = c("estimate", "se", "df"))
  df <- if (is.finite(tests$df[1])) tests$df[1]
  fit <- ash(tests$estimate, tests$se, df = df)
  write.table(cbind(get_pm(fit), get_psd(fit)), paste0(path, ".out"), row.names = FALSE, col.names = FALSE)
}
