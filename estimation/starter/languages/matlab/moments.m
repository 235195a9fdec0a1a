function m = moments(params, seed, options)
% A job-search model (McCall, 1970), to be replaced by your own. A period is a month.
%
% The unemployed draw wage offers of 1 plus an exponential, and take any above a reservation wage. Jobs end at random.
% MATLAB or Octave is started once in each worker. This function may call those in other files beside it.
%
% `params` has every parameter of the spec. `seed` is the same at each call. `options` are the spec's too.
share_above = @(wage) exp(-max(wage - 1, 0) / params.sigma);
expected_raise = @(wage) params.sigma * share_above(wage) + max(1 - wage, 0);
patience = params.offer_rate / (params.interest_rate + params.separation_rate);
gain_from_waiting = @(wage) params.benefit - wage + patience * expected_raise(wage);
lowest_wage = max(fzero(gain_from_waiting, [0, 100]), 1);
accepted = share_above(lowest_wage);
if accepted < 0.001
    error(Infeasible('almost no offer is accepted'));  % the search then keeps away from this point
end

% Draw shocks from `seed` alone, so that the moments move only when the parameters do.
rng(seed);
wages = lowest_wage - params.sigma * log(rand(options.people, 1));

m.finding_rate = params.offer_rate * accepted;
m.unemployment_rate = params.separation_rate / (params.separation_rate + m.finding_rate);
m.log_wage_sd = std(log(wages));
m.mean_wage = mean(wages);
m.mean_to_min_wage = mean(wages) / lowest_wage;  % it has no target, so it is only reported
end
