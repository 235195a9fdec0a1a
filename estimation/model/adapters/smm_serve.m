function smm_serve()
% Loads a model in MATLAB or Octave and serves it by the protocol of docs/languages.md. It needs no toolbox.
% Each pipe is open only for one message, since a model may call fclose('all').
requests = getenv('_SMM_REQUESTS');
replies = getenv('_SMM_REPLIES');
is_octave = exist('OCTAVE_VERSION', 'builtin') > 0;
try
    [model, count, facts] = loaded(getenv('_SMM_FILE'), getenv('_SMM_FUNCTION'), is_octave);
catch failure
    send(replies, 0, 'error', smm_json(failure.message), is_octave);
    return
end
send(replies, 0, 'loaded', smm_json(facts), is_octave);
while true
    pipe = fopen(requests, 'r');
    start = fread(pipe, [1, 20], 'uint8=>char');
    if numel(start) < 20
        return
    end
    text = [start, fread(pipe, [1, sscanf(start(11:19), '%d')], 'uint8=>char')];
    fclose(pipe);
    if ~is_octave  % whose text is UTF-8 already
        text = native2unicode(uint8(text), 'UTF-8');
    end
    request = jsondecode(text);
    try
        given = {exactly(request.params, text), request.seed, request.options};
        output = model(given{1:count});
        if isstruct(output) && isfield(output, 'smm_rows')
            send(replies, request.id, 'rows', smm_json(output.smm_rows), is_octave);
        else
            send(replies, request.id, 'moments', smm_json(output), is_octave);
        end
    catch failure
        if strcmpi(failure.identifier, 'smm:infeasible')
            send(replies, request.id, 'infeasible', smm_json(failure.message), is_octave);
        else
            send(replies, request.id, 'error', smm_json(explained(failure)), is_octave);
        end
    end
end
end

function [model, count, facts] = loaded(file, name, is_octave)
if is_octave
    crash_dumps_octave_core(false);
    facts.versions.octave = version();
    if ~exist('jsondecode')
        error('This is Octave %s, and version 7 or later is needed.', version());
    end
else
    facts.versions.matlab = version();
    maxNumCompThreads(str2double(getenv('_SMM_THREADS')));
end
addpath(fileparts(file));
if ~strcmp(fileread(which(name)), fileread(file))
    error('%s is hidden by %s. Rename one of them.', file, which(name));
end
count = nargin(name);  % which reads the file, and fails if it is a script
if count == 0 || nargout(name) == 0
    error('It must begin: function m = %s(params, seed, options)', name);
elseif count < 0 || count > 3
    count = 3;
end
for helper = strsplit(getenv('_SMM_HELPERS'), ' ')
    try
        nargin(helper{1});
    catch failure  % a script, or a file that is not on the path yet, is no fault
        if ~isempty(regexpi([failure.identifier, failure.message], 'parse error|syntax error|MATLAB:m_', 'once'))
            rethrow(failure);
        end
    end
end
model = str2func(name);
facts.arguments = count;
end

function params = exactly(params, text)
% Octave's jsondecode can miss a number's last digits, so they are read again.
text = regexprep(text, '"(?:[^"\\]|\\.)*":', '');
text(text == '{' | text == '}' | text == '[' | text == ']' | text == ',') = ' ';
numbers = sscanf(text, '%f');
params = filled(params, numbers, 2);  % the length and the id come first
end

function [value, used] = filled(value, numbers, used)
if isstruct(value)
    items = struct2cell(value);
    if all(cellfun('isclass', items, 'double') & cellfun('prodofsize', items) == 1)
        items = num2cell(numbers(used + (1:numel(items))));
        used = used + numel(items);
    else
        for i = 1:numel(items)
            [items{i}, used] = filled(items{i}, numbers, used);
        end
    end
    value = cell2struct(items(:), fieldnames(value), 1);
else
    backwards = ndims(value):-1:1;  % JSON goes row by row
    shape = size(value);
    value = permute(reshape(numbers(used + (1:numel(value))), shape(backwards)), backwards);
    used = used + numel(value);
end
end

function text = explained(failure)
text = failure.message;
for i = 1:min(numel(failure.stack), 30)
    frame = failure.stack(i);
    if strncmp(frame.name, 'smm_', 4)
        break
    end
    text = sprintf('%s\n  in %s at %s:%d', text, frame.name, frame.file, frame.line);
end
end

function send(replies, id, kind, content, is_octave)
if is_octave
    fflush(stdout);
else
    content = char(unicode2native(content, 'UTF-8'));
end
pipe = fopen(replies, 'w');
fwrite(pipe, [sprintf('{"id":%d,"%s":', id, kind), content, '}', char(10)], 'uint8');
fclose(pipe);
end
