# A job-search model (McCall, 1970), to be replaced by your own. A period is a month.
#
# The unemployed draw wage offers of 1 plus an exponential, and take any above a reservation wage. Jobs end at random.
# This file is loaded once in each worker. It may `include` other files, and use the packages of a Project.toml.
using Random

# `params` has every parameter of the spec. `seed` is the same at each call. `options` are the spec's too.
function moments(params, seed, options)
    offer_rate, separation_rate, sigma = params["offer_rate"], params["separation_rate"], params["sigma"]
    benefit, interest_rate = params["benefit"], params["interest_rate"]

    share_above(wage) = exp(-max(wage - 1, 0) / sigma)
    expected_raise(wage) = sigma * share_above(wage) + max(1 - wage, 0)
    low, high = 0.0, 100.0
    for _ in 1:60
        wage = (low + high) / 2
        waiting = benefit + offer_rate / (interest_rate + separation_rate) * expected_raise(wage)
        waiting > wage ? (low = wage) : (high = wage)
    end
    lowest_wage = max(low, 1.0)
    accepted = share_above(lowest_wage)
    accepted < 0.001 && throw(Infeasible("almost no offer is accepted"))  # the search then keeps away from this point
    finding_rate = offer_rate * accepted

    # Draw shocks from `seed` alone, so that the moments move only when the parameters do.
    wages = lowest_wage .+ sigma .* randexp(Xoshiro(seed), options["people"])
    mean(values) = sum(values) / length(values)
    return (
        unemployment_rate=separation_rate / (separation_rate + finding_rate),
        finding_rate=finding_rate,
        log_wage_sd=sqrt(mean((log.(wages) .- mean(log.(wages))) .^ 2)),
        mean_wage=mean(wages),
        mean_to_min_wage=mean(wages) / lowest_wage,  # it has no target, so it is only reported
    )
end
