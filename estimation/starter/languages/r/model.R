# A job-search model (McCall, 1970), to be replaced by your own. A period is a month.
#
# The unemployed draw wage offers of 1 plus an exponential, and take any above a reservation wage. Jobs end at random.
# This file is loaded once in each worker. It may `source` other files, and use any package that is installed.

# `params` has every parameter of the spec. `seed` is the same at each call. `options` are the spec's too.
moments <- function(params, seed, options) {
  share_above <- function(wage) exp(-max(wage - 1, 0) / params$sigma)
  gain_from_waiting <- function(wage) {
    expected_raise <- params$sigma * share_above(wage) + max(1 - wage, 0)
    params$benefit - wage + params$offer_rate / (params$interest_rate + params$separation_rate) * expected_raise
  }
  lowest_wage <- max(uniroot(gain_from_waiting, c(0, 100), tol = 1e-14)$root, 1)
  accepted <- share_above(lowest_wage)
  if (accepted < 0.001) stop(Infeasible("almost no offer is accepted"))  # the search then keeps away from this point
  finding_rate <- params$offer_rate * accepted

  # Draw shocks from `seed` alone, so that the moments move only when the parameters do.
  set.seed(seed)
  wages <- lowest_wage + params$sigma * rexp(options$people)
  list(
    unemployment_rate = params$separation_rate / (params$separation_rate + finding_rate),
    finding_rate = finding_rate,
    log_wage_sd = sd(log(wages)),
    mean_wage = mean(wages),
    mean_to_min_wage = mean(wages) / lowest_wage  # it has no target, so it is only reported
  )
}
