# Fits one model to stacked samples. Arguments: its formula and family, the samples, the rows to judge at, the file to write.
suppressMessages(library(mgcv))
files <- commandArgs(trailingOnly = TRUE)
model <- read.csv(files[1])
samples <- read.csv(files[2], stringsAsFactors = TRUE)
points <- read.csv(files[3], stringsAsFactors = TRUE)
ends <- eval(parse(text = model$knots))
rows <- lapply(unique(samples$sample), function(i) {
  family <- eval(parse(text = model$family))
  fit <- gam(as.formula(model$formula), family, samples[samples$sample == i, ], method = "REML", knots = ends)
  at <- points[points$sample == i, ]
  total <- predict(fit, at, se.fit = TRUE)
  theta <- if (is.null(fit$family$getTheta)) NA else fit$family$getTheta(TRUE)
  terms <- predict(fit, at, type = "terms")
  data.frame(sample = i, total = total$fit, std_err = total$se.fit, theta = theta, scale = fit$scale,
             setNames(data.frame(terms), paste0("term", seq_len(ncol(terms)))))
})
write.csv(do.call(rbind, rows), files[4], row.names = FALSE)
