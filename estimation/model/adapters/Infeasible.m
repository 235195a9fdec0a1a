function failure = Infeasible(reason)
% For where the model has no solution: error(Infeasible('why')).
if nargin == 0 || isempty(reason)
    reason = 'The model raised Infeasible.';
end
failure = struct('identifier', 'smm:infeasible', 'message', char(reason));
end
