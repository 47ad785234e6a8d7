# Arguments: settings, samples, points, output. gamm's curves at the points, its test of `law`, and its seconds.
suppressMessages(library(mgcv))
files <- commandArgs(TRUE)
settings <- read.csv(files[1])
samples <- read.csv(files[2])
points <- read.csv(files[3])
found <- lapply(unique(samples$sample), function(i) {
  at <- points[points$sample == i, ]
  seconds <- system.time(fit <- try(silent = TRUE, suppressMessages(suppressWarnings(gamm(
    as.formula(settings$formula), data = samples[samples$sample == i, ], family = eval(parse(text = settings$family)),
    correlation = eval(parse(text = settings$correlation)), knots = list(place = c(0, 12)), method = "REML",
    verbosePQL = FALSE
  )$gam))))[["elapsed"]]
  if (inherits(fit, "try-error")) return(data.frame(sample = i, x = at$x * NA, trend = NA, pvalue = NA, seconds = NA))
  terms <- predict(fit, at, type = "terms")
  trend <- if ("s(step)" %in% colnames(terms)) terms[, "s(step)"] else NA
  data.frame(sample = i, x = terms[, "s(x)"], trend, pvalue = summary(fit)$p.pv[["law"]], seconds)
})
write.csv(do.call(rbind, found), files[4], row.names = FALSE)
