# Loads a model in Julia and serves it by the protocol of docs/languages.md. It needs no package.
module SMM

export Infeasible, Rows

# Optimising this file would take longer than all the calls of a run. The model itself is compiled as usual.
Base.Experimental.@compiler_options optimize=0

"Thrown where the model has no solution."
struct Infeasible <: Exception
    reason::String
end
Infeasible() = Infeasible("")

"For each moment, one number for each observation."
struct Rows
    values::Any
    cluster::Any
    lags::Any
end
Rows(values; cluster=nothing, lags=nothing) = Rows(values, cluster, lags)

"A fault that needs no stack trace."
struct Unusable <: Exception
    message::String
end

include("json.jl")

# The containers that a function may ask for by its signature. The first that it takes is used.
const CONTAINERS = Any[
    identity,
    named -> Dict{String,Any}(named),
    named -> Dict{Symbol,valtype(named)}(Symbol(name) => value for (name, value) in named),
    named -> Dict{Symbol,Any}(Symbol(name) => value for (name, value) in named),
    named -> (; (Symbol(name) => value for (name, value) in named)...),
]

function function_named(name, file)
    found = Main
    for word in split(name, ".")
        part = Symbol(word)
        if !(found isa Module && isdefined(found, part))
            throw(Unusable("$(basename(file)) defines no '$name'. (UndefVarError: `$part` not defined)"))
        end
        found = getfield(found, part)
    end
    isempty(methods(found)) && throw(Unusable("'$name' is a $(typeof(found)). Name a function."))
    return found
end

"How many of params, seed and options it takes."
function argument_count(model, name)
    for count in 3:-1:1
        isempty(methods(model, NTuple{count,Any})) || return count
    end
    throw(Unusable("'$name' must be defined as $name(params, seed, options). The last two may be left out."))
end

function containers_for(model, count, request)
    for first in CONTAINERS, last in CONTAINERS
        given = Any[first(request["params"]), request["seed"], last(request["options"])]
        applicable(model, given[1:count]...) && return Any[first, last]
    end
    return Any[identity, identity]  # the call then fails in Julia's own words
end

function explained(error, trace)
    while error isa LoadError && error.error isa LoadError
        error = error.error
    end
    error isa Unusable && return error.message
    frames = stacktrace(trace)
    ours = findfirst(frame -> string(frame.file) == @__FILE__, frames)
    frames = frames[1:min(something(ours, length(frames) + 1) - 1, 100)]
    while !isempty(frames) && !isabspath(string(frames[end].file))  # Julia's own, between ours and the model's
        pop!(frames)
    end
    text = sprint(showerror, error) * join("\n  in $(frame.func) at $(frame.file):$(frame.line)" for frame in frames)
    by_symbol = error isa KeyError && error.key isa Symbol
    by_field = occursin(r"type Dict has no field", text)
    return by_symbol || by_field ? text * "\nA model is given a Dict with text keys, as in params[\"beta\"]." : text
end

is_infeasible(error) = nameof(typeof(error)) === :Infeasible  # a model may have a type of its own by that name

function reason_of(error)
    reason = fieldcount(typeof(error)) > 0 ? getfield(error, 1) : ""
    return reason isa AbstractString ? reason : ""
end

function send(replies::IO, id::Int, kind::String, @nospecialize(content))
    text = IOBuffer()
    write(text, "{\"id\":", string(id), ",\"", kind, "\":")
    write_json(text, content, 0)
    write(text, "}\n")
    flush(stdout), flush(stderr), Libc.flush_cstdio()
    write(replies, take!(text))
    flush(replies)
end

function is_own(path::String)
    for depot in DEPOT_PATH
        startswith(path, joinpath(depot, "packages")) && return false
    end
    return !startswith(path, Sys.STDLIB)
end

"The user's own files that have been loaded, and the versions of the packages."
function surroundings(included::Vector{String})
    facts, versions = Dict{String,Any}(), Dict{String,Any}()
    versions["julia"] = string(VERSION)
    for package in Base.loaded_modules_array()
        path = pathof(package)
        (path === nothing || !isfile(path) || startswith(path, Sys.STDLIB)) && continue
        if is_own(path)  # one that is being developed, which Julia may have loaded from its cache
            Base.invokelatest(add_package!, included, path)
        elseif isdefined(Base, :pkgversion)
            versions["$(nameof(package)).jl"] = string(Base.invokelatest(Base.pkgversion, package))
        end
    end
    facts["versions"], facts["files"] = versions, Any[]
    for path in included
        is_own(path) && push!(facts["files"], path)
    end
    return facts
end

function add_package!(included, path)
    push!(included, path)
    basename(dirname(path)) == "src" || return
    push!(included, normpath(dirname(path), "..", "Project.toml"))
    for (folder, _, files) in walkdir(dirname(path))
        append!(included, joinpath(folder, file) for file in files if endswith(file, ".jl"))
    end
end

function serve(model, count, requests, replies)
    containers = nothing
    while (line = readline(requests)) != ""
        request = read_json(line)
        try
            if containers === nothing || containers[3] !== typeof(request["params"])
                containers = push!(containers_for(model, count, request), typeof(request["params"]))
            end
            given = Any[containers[1](request["params"]), request["seed"], containers[2](request["options"])]
            output = Base.invokelatest(model, given[1:count]...)
            send(replies, request["id"], nameof(typeof(output)) === :Rows ? "rows" : "moments", output)
        catch error
            cause = error
            while cause isa Union{TaskFailedException,CompositeException}  # as from Threads.@threads
                cause = cause isa TaskFailedException ? cause.task.exception : first(cause.exceptions)
            end
            if is_infeasible(cause)
                send(replies, request["id"], "infeasible", reason_of(cause))
            else
                send(replies, request["id"], "error", Base.invokelatest(explained, error, catch_backtrace()))
            end
        end
    end
end

function main()
    file, name = ENV["_SMM_FILE"], ENV["_SMM_FUNCTION"]
    requests, replies = open(ENV["_SMM_REQUESTS"], "r"), open(ENV["_SMM_REPLIES"], "w")
    try  # SIGUSR1 is to print where Julia is, and not to start its profiler as well
        ccall(:jl_set_peek_cond, Cvoid, (Ptr{Cvoid},), C_NULL)
        ccall(:jl_set_profile_peek_duration, Cvoid, (Float64,), 0.0)
    catch
    end
    included = String[]
    push!(Base.include_callbacks, (_, path) -> push!(included, path))
    local model, count
    try
        Base.include(Main, file)
        model = Base.invokelatest(function_named, name, file)
        count = Base.invokelatest(argument_count, model, name)
        facts = surroundings(included)
        facts["arguments"], facts["pid"] = count, Int(getpid())
        send(replies, 0, "loaded", facts)
    catch error
        send(replies, 0, "error", Base.invokelatest(explained, error, catch_backtrace()))
        return
    end
    Base.invokelatest(serve, model, count, requests, replies)
end

end

using .SMM
SMM.main()
