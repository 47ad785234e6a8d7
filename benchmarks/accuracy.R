# Fits mgcv to stacked samples. Arguments: the samples, the points to judge at, the file to write.
suppressMessages(library(mgcv))
files <- commandArgs(trailingOnly = TRUE)
samples <- read.csv(files[1])
points <- read.csv(files[2])
terms <- setdiff(names(points), "sample")
model <- reformulate(sprintf("s(%s, bs='cr', k=20)", terms), "y")
rows <- lapply(unique(samples$sample), function(i) {
  fit <- gam(model, data = samples[samples$sample == i, ], method = "REML")
  curves <- predict(fit, points[points$sample == i, ], type = "terms", se.fit = TRUE)
  data.frame(estimate = c(curves$fit), std_err = c(curves$se.fit))
})
write.csv(do.call(rbind, rows), files[3], row.names = FALSE)
