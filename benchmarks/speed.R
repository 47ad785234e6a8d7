# Times one mgcv function. Arguments: its name, a file of doubles by column (terms, y, groups), rows, terms, repeats.
suppressMessages(library(mgcv))
args <- commandArgs(trailingOnly = TRUE)
sizes <- as.integer(args[3:5])
data <- as.data.frame(matrix(readBin(args[2], "double", sizes[1] * (sizes[2] + 2)), sizes[1]))
names(data) <- c(paste0("x", seq_len(sizes[2])), "y", "g")
data$g <- factor(data$g)
model <- reformulate(c(sprintf("s(x%d, bs='cr', k=20)", seq_len(sizes[2])), if (nlevels(data$g) > 1) "g"), "y")
status <- function(field) as.numeric(gsub("\\D", "", grep(field, readLines("/proc/self/status"), value = TRUE))) / 1024
invisible(gc())
cat("5", file = "/proc/self/clear_refs")
before <- status("VmRSS")
seconds <- sapply(seq_len(sizes[3]), function(i) {
  start <- Sys.time()
  if (args[1] == "bam") bam(model, data = data, discrete = TRUE) else gam(model, data = data, method = "REML")
  as.numeric(Sys.time() - start, units = "secs")
})
cat(min(seconds), status("VmHWM") - before)
