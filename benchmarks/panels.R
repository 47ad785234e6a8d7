# Arguments: settings, samples, output. bam's fitted values and curve in x at every row, and its seconds.
suppressMessages(library(mgcv))
files <- commandArgs(TRUE)
settings <- read.csv(files[1])
samples <- read.csv(files[2])
found <- lapply(unique(samples$sample), function(i) {
  data <- transform(samples[samples$sample == i, ], g = factor(g), date = factor(t))
  seconds <- system.time(fit <- suppressWarnings(bam(
    as.formula(settings$formula), data = data, family = settings$family, discrete = TRUE
  )))[["elapsed"]]
  smooth <- fit$smooth[[which(sapply(fit$smooth, `[[`, "label") == "s(x)")]]
  curve <- PredictMat(smooth, data) %*% coef(fit)[smooth$first.para:smooth$last.para]
  data.frame(sample = i, fitted = fitted(fit), curve = drop(curve), seconds)
})
write.csv(do.call(rbind, found), files[3], row.names = FALSE)
