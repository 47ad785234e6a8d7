# Arguments: samples, points, output. The effect of x, summed over its lags, by te(x, lag).
suppressMessages(library(mgcv))
files <- commandArgs(TRUE)
samples <- read.csv(files[1])
points <- read.csv(files[2])
found <- lapply(unique(samples$sample), function(i) {
  rows <- samples[samples$sample == i, ]
  X <- as.matrix(rows[grep("^x", names(rows))])
  lags <- function(count) matrix(seq_len(ncol(X)), count, ncol(X), byrow = TRUE)
  fit <- gam(y ~ te(X, L, k = c(10, 6)), data = list(y = rows$y, X = X, L = lags(nrow(X))), method = "REML")
  at <- points$x[points$sample == i]
  data.frame(total = predict(fit, list(X = matrix(at, length(at), ncol(X)), L = lags(length(at)))))
})
write.csv(do.call(rbind, found), files[3], row.names = FALSE)
