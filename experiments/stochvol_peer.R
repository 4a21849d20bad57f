# One chain of stochvol, under its default priors. benchmark.py runs one on each core.
# Arguments: the model (sv, svt or asv), a file of returns, the draws, a seed, and the file to write them to.
arguments <- commandArgs(trailingOnly = TRUE)
suppressMessages(library(stochvol))
sampler <- switch(arguments[1], sv = svsample, svt = svtsample, asv = svlsample)
y <- scan(arguments[2], quiet = TRUE)
set.seed(as.integer(arguments[4]))
warmup_seconds <- system.time(warm <- sampler(y, draws = 2, burnin = 500, quiet = TRUE))[["elapsed"]]
warmed_at <- as.numeric(Sys.time())
start <- as.list(as.matrix(para(warm))[2, ])
free <- c("mu", "phi", "sigma", switch(arguments[1], svt = "nu", asv = "rho"))
seconds <- system.time(
  fit <- sampler(y, draws = as.integer(arguments[3]), burnin = 0, keeptime = "last", quiet = TRUE,
                 startpara = start[free], startlatent = as.matrix(latent(warm))[2, ])
)[["elapsed"]]
write.csv(as.matrix(para(fit))[, free], arguments[5], row.names = FALSE)
cat(sprintf("%.3f %.3f %.3f\n", warmed_at, warmup_seconds, seconds))
