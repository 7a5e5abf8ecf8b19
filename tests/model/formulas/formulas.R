# Records what R makes of the terms in the first column of formulas.tsv, and writes that file again.
library(splines)
i <- 1:12
d <- data.frame(x = (i * 7) %% 11 / 2 + 0.25, z = (i * 5) %% 7 - 2, w = i / 4, p = i / 13, g = c("a", "b", "c"))
d$f <- factor(c("lo", "hi"), levels = c("lo", "mid", "hi"))
d$y <- replace(sin(i), c(2, 3, 11), NA)
logit <- qlogis
lines <- c()
for (term in sub("\t.*", "", readLines("formulas.tsv"))) {
  columns <- model.matrix(as.formula(paste("y ~", term)), d)[, -1, drop = FALSE]
  lines <- c(lines, paste0(term, "\t", paste(sprintf("%.10g", columns), collapse = " ")))
}
writeLines(lines, "formulas.tsv")
