function rows = Rows(values, varargin)
% For each moment, one number for each observation: Rows(values), Rows(values, 'cluster', labels) or
% Rows(values, 'lags', count).
content.values = values;
for i = 1:2:numel(varargin)
    if ~any(strcmp(varargin{i}, {'cluster', 'lags'})) || i == numel(varargin)
        error('After its values, Rows takes ''cluster'' or ''lags'', each followed by its value.');
    end
    content.(char(varargin{i})) = varargin{i + 1};
end
rows.smm_rows = content;
end
