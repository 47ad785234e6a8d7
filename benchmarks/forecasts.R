# One-step predictions of mgcv. Arguments: the rows to fit, the rows to predict, the file to write.
suppressMessages(library(mgcv))
files <- commandArgs(trailingOnly = TRUE)
past <- read.csv(files[1])
model <- reformulate(sprintf("s(%s, bs='cr', k=20)", setdiff(names(past), "y")), "y")
fit <- gam(model, data = past, method = "REML")
write.csv(data.frame(mean = predict(fit, read.csv(files[2]))), files[3], row.names = FALSE)
