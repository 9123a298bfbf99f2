# Arguments: a folder with X.csv and held_out.csv, the largest K, and "all" or a list of covariance models.
suppressMessages(library(mclust))
arguments <- commandArgs(trailingOnly = TRUE)
setwd(arguments[1])
X <- as.matrix(read.csv("X.csv", header = FALSE))
models <- if (arguments[3] == "all" || ncol(X) == 1) NULL else strsplit(arguments[3], ",")[[1]]

resident <- function(field) {
  if (!file.exists("/proc/self/status")) return(NaN)
  as.numeric(gsub("\\D", "", grep(field, readLines("/proc/self/status"), value = TRUE))) / 1000
}

set.seed(0)
before <- resident("VmRSS")
seconds <- system.time(fit <- Mclust(X, G = 1:as.integer(arguments[2]), modelNames = models, verbose = FALSE))[["elapsed"]]
megabytes <- resident("VmHWM") - before
held_out <- as.matrix(read.csv("held_out.csv", header = FALSE))
score <- mean(dens(data = held_out, modelName = fit$modelName, parameters = fit$parameters, logarithm = TRUE))
cat(fit$G, score, seconds, megabytes, fit$classification)
