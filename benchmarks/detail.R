# Fits mgcv in several settings to stacked samples, whose first term x0 is the detailed one.
# Arguments: the samples, the points to judge at, the file to write.
suppressMessages(library(mgcv))
files <- commandArgs(trailingOnly = TRUE)
samples <- read.csv(files[1])
points <- read.csv(files[2])
others <- sprintf("s(%s, bs='cr', k=20)", setdiff(names(points), c("sample", "x0")))
settings <- c("bs='cr', k=20", "bs='cr', k=80", "bs='ad'", "bs='ad', k=80")
rows <- list()
for (i in unique(samples$sample)) for (setting in settings) {
  data <- samples[samples$sample == i, ]
  model <- reformulate(c(sprintf("s(x0, %s)", setting), others), "y")
  fit <- suppressWarnings(if (nrow(data) > 2000) bam(model, data = data) else gam(model, data = data, method = "REML"))
  curves <- predict(fit, points[points$sample == i, ], type = "terms", se.fit = TRUE)
  rows[[length(rows) + 1]] <- data.frame(estimate = curves$fit[, 1], std_err = curves$se.fit[, 1])
}
write.csv(do.call(rbind, rows), files[3], row.names = FALSE)
