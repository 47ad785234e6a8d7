# Times bam on Poisson counts. Arguments: the data, the file to write.
suppressMessages(library(mgcv))
files <- commandArgs(trailingOnly = TRUE)
data <- read.csv(files[1])
model <- reformulate(sprintf("s(%s, bs='cr', k=20)", setdiff(names(data), "y")), "y")
seconds <- replicate(3, system.time(bam(model, poisson, data, discrete = TRUE))[["elapsed"]])
write.csv(data.frame(seconds = min(seconds)), files[2], row.names = FALSE)
