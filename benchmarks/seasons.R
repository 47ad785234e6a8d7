# One-step predictions of mgcv with a daily cycle. Arguments: the rows to fit, the rows to predict, the file to write.
suppressMessages(library(mgcv))
files <- commandArgs(trailingOnly = TRUE)
past <- read.csv(files[1])
others <- sprintf("s(%s, bs='cr', k=20)", setdiff(names(past), c("y", "x0")))
fit <- bam(reformulate(c("s(x0, bs='cc', k=48)", others), "y"), data = past, knots = list(x0 = c(0, 24)))
write.csv(data.frame(mean = predict(fit, read.csv(files[2]))), files[3], row.names = FALSE)
