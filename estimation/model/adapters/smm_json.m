function text = smm_json(value)
% JSON for smm_serve. Octave's jsonencode would round numbers to 15 digits, and the smallest to zero.
if isstruct(value) && isscalar(value)
    text = named(fieldnames(value), struct2cell(value));
elseif isnumeric(value) || islogical(value)
    if ~isreal(value) && any(imag(value(:)))
        error('The model returned a complex number. Is there a root or a power of a negative number?');
    end
    value = real(full(double(value)));
    if isscalar(value)
        text = sprintf('%.17g', value);
    elseif isempty(value)
        text = '[]';
    elseif isvector(value)
        text = sprintf('%.17g,', value);
        text = ['[', text(1:end - 1), ']'];
    elseif ismatrix(value)
        text = sprintf(['[', repmat('%.17g,', 1, size(value, 2) - 1), '%.17g],'], value.');
        text = ['[', text(1:end - 1), ']'];
    else
        text = nested(num2cell(value), size(value));
    end
    text = finite(text);
elseif ischar(value) || (isstring(value) && isscalar(value))
    text = jsonencode(char(value));
elseif isa(value, 'containers.Map')
    text = named(cellfun(@(key) jsonencode(num2str(key)), keys(value)', 'UniformOutput', false), values(value)');
elseif isstruct(value) || isstring(value)
    text = smm_json(num2cell(value));
elseif iscell(value) && (isvector(value) || isempty(value))
    text = nested(value, numel(value));
elseif iscell(value)
    text = nested(value, size(value));
else
    error('The model returned a %s, not a number, an array or a struct of them.', class(value));
end
end

function text = named(names, items)
% The names of a struct's fields need only quotes. Others come with theirs.
if isempty(names)
    text = '{}';
    return
end
name = '"%s":';
if names{1}(1) == '"'
    name = '%s:';
end
numbers = [];
if all(cellfun('isclass', items, 'double') & cellfun('prodofsize', items) == 1)
    numbers = [items{:}];
end
if ~isempty(numbers) && isreal(numbers) && all(isfinite(numbers))  % the usual case, in one step
    parts = [names, num2cell(full(numbers'))]';
    text = sprintf([name, '%.17g,'], parts{:});
else
    parts = [names, cellfun(@smm_json, items, 'UniformOutput', false)]';
    text = sprintf([name, '%s,'], parts{:});
end
text = ['{', text(1:end - 1), '}'];
end

function text = nested(items, shape)
items = reshape(items, shape(1), []);
parts = cell(1, shape(1));
for i = 1:shape(1)
    if isscalar(shape)
        parts{i} = smm_json(items{i});
    else
        parts{i} = nested(items(i, :), shape(2:end));
    end
end
text = ['[', strjoin(parts, ','), ']'];
end

function text = finite(text)
if any(text == 'N' | text == 'I')
    text = regexprep(text, '-?(NaN|NA|Inf)', 'null');
end
end
