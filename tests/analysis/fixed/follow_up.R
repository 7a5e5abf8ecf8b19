# Records follow_up.tsv: what emmeans and nlme give on seven trials. Run it in this folder.
suppressMessages({library(lme4); library(emmeans); library(nlme)})
emm_options(lmer.df = "kenward-roger")
agridat <- function(name) read.delim(sprintf("../../../../shared/data/%s.tsv", name), stringsAsFactors = TRUE)
tight <- lmerControl(optimizer = "bobyqa", optCtrl = list(rhoend = 1e-10))
found <- NULL
keep <- function(case, ...) {
  columns <- list(...)
  stopifnot(all(lengths(columns) > 0))
  for (name in names(columns))
    found <<- rbind(found, data.frame(case = case, column = name, value = signif(as.numeric(columns[[name]]), 9)))
}
tests <- function(case, x) {
  x <- as.data.frame(summary(x))
  keep(case, estimate = x$estimate, std_error = x$SE, p_value = x$p.value)
}
limits <- function(case, x, estimate = "emmean") {
  x <- as.data.frame(x)
  keep(case, estimate = x[[estimate]], std_error = x$SE, df = x$df, lower = x$lower.CL)
}
simple <- function(case, x) keep(case, num_df = x$df1, den_df = x$df2, F = x$F.ratio)

oats <- subset(transform(as.data.frame(Oats), nitro = 100 * nitro), nitro != 40)[-c(1, 8, 30), ]
oats$N <- factor(oats$nitro)
m <- lmer(yield ~ Variety * N + (1 | Block) + (1 | Block:Variety), oats, control = tight)
# Without balance joint_tests takes the degrees of freedom of one contrast, so these are pbkrtest's for its hypotheses.
within <- contrast(emmeans(m, ~ Variety | N), "consec")@linfct
x <- do.call(rbind, lapply(0:2, function(dose) pbkrtest::KRmodcomp(m, within[2 * dose + 1:2, ])$test[1, ]))
keep("oats simple effects", num_df = x$ndf, den_df = x$ddf, F = x$stat)
x <- summary(contrast(emmeans(m, ~N), as.list(as.data.frame(contr.poly(3, scores = c(0, 20, 60))))))
keep("oats trends", t = x$t.ratio, df = x$df)
limits("oats at two doses", emmeans(m, ~Variety, at = list(N = c("0", "60"))))
m <- lmer(yield ~ Variety * nitro + (1 | Block) + (1 | Block:Variety), oats, control = tight)
limits("oats slopes", emtrends(m, ~Variety, var = "nitro"), "nitro.trend")
tests("oats pairs of slopes", pairs(emtrends(m, ~Variety, var = "nitro")))
limits("oats predictions", emmeans(m, ~Variety, at = list(nitro = 75)))
x <- predict(emmeans(m, ~Variety, at = list(nitro = 75)), interval = "prediction",
             sigma = sqrt(sum(as.data.frame(VarCorr(m))$vcov)))
keep("oats new plots", std_error = x$SE)

rice <- transform(agridat("gomez.stripsplitplot"), nitro = factor(nitro))
m <- lmer(yield ~ nitro * gen * planting + (1 | rep) + (1 | rep:nitro) + (1 | rep:gen) + (1 | rep:nitro:gen), rice,
          control = tight)
x <- summary(pairs(emmeans(m, ~ nitro:gen), adjust = "none"))
keep("rice errors of differences", mean = sort(unique(round(x$SE, 3))))
simple("rice simple effects", joint_tests(m, by = c("gen", "planting")))

m <- lmer(yield ~ gen + rep + (1 | rep:block), agridat("john.alpha"), control = tight)
means <- emmeans(m, ~gen)
tests("alpha false discoveries", pairs(means, adjust = "fdr"))
x <- test(contrast(means, "trt.vs.ctrl", ref = 3), side = ">", adjust = "holm")
keep("alpha one side", estimate = x$estimate, p_value = x$p.value)
x <- summary(contrast(means, "trt.vs.ctrl", ref = c(1, 2)), adjust = "none")
keep("alpha versus checks", versus_checks = x$estimate)

m <- glmer(cbind(incidence, size - incidence) ~ period + (1 | herd), cbpp, binomial, nAGQ = 15)
weights <- list(first = c(1, -1 / 3, -1 / 3, -1 / 3))
x <- summary(contrast(emmeans(m, ~period), weights))
keep("cbpp odds", estimate = exp(x$estimate), std_error = exp(x$estimate) * x$SE, p_value = x$p.value)
x <- summary(contrast(regrid(emmeans(m, ~period)), list(mean = rep(1 / 4, 4))))
keep("cbpp mean response", estimate = x$estimate, std_error = x$SE)

m <- lmer(log(weight) ~ Diet * (Time + I(Time^2)) + (1 | Rat), as.data.frame(BodyWeight), control = tight)
limits("rats slopes of a curve", emtrends(m, ~Diet, var = "Time", at = list(Time = 20), delta.var = 1e-7), "Time.trend")

precise <- glsControl(tolerance = 1e-10, msTol = 1e-10, msMaxIter = 1000)
repeated <- function(case, data, correlation) {
  data$time <- factor(data$time); data$step <- as.integer(data$time)
  m <- gls(y ~ group * time, data, correlation, varIdent(form = ~ 1 | time), control = precise)
  keep(case, reml = logLik(m), correlation = coef(m$modelStruct$corStruct, unconstrained = FALSE))
}
series <- list(
  teeth = with(Orthodont, data.frame(y = distance, group = Sex, unit = Subject, time = age))[-c(2, 7, 44), ],
  rats = subset(with(BodyWeight, data.frame(y = weight, group = Diet, unit = Rat, time = Time)), time <= 22),
  oats = with(Oats, data.frame(y = yield, group = Variety, unit = paste(Block, Variety), time = 10 * nitro))
)
for (name in names(series)) {
  repeated(paste(name, "ar1h"), series[[name]], corAR1(form = ~ step | unit))
  repeated(paste(name, "corh"), series[[name]], corCompSymm(form = ~ 1 | unit))
}
write.table(found, "follow_up.tsv", sep = "\t", quote = FALSE, row.names = FALSE)
