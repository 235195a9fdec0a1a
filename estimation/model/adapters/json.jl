# JSON for serve.jl. It reads only what the worker writes, which has no spaces between its parts.

mutable struct Reader
    text::String
    at::Int
end

read_json(text::String) = read_value(Reader(text, 1))

function read_value(reader::Reader)
    first = codeunit(reader.text, reader.at)
    first == UInt8('"') && return read_text(reader)
    first == UInt8('{') && return read_named(reader)
    first == UInt8('[') && return read_list(reader)
    start = reader.at
    while !(codeunit(reader.text, reader.at) in (UInt8(','), UInt8(']'), UInt8('}')))
        reader.at += 1
    end
    word = reader.text[start:reader.at-1]
    word == "null" && return nothing
    (word == "true" || word == "false") && return word == "true"
    whole = tryparse(Int, word)
    return whole === nothing ? parse(Float64, word) : whole
end

function read_text(reader::Reader)
    start = reader.at += 1
    while (byte = codeunit(reader.text, reader.at)) != UInt8('"')
        reader.at += byte == UInt8('\\') ? 2 : 1
    end
    reader.at += 1
    text = String(codeunits(reader.text)[start:reader.at-2])
    return '\\' in text ? unescape_string(text) : text
end

"Steps past a bracket or a comma. False at the end of the list."
function has_more(reader::Reader, closing::Char)
    codeunit(reader.text, reader.at) == UInt8(closing) || (reader.at += 1)
    codeunit(reader.text, reader.at) == UInt8(closing) || return true
    reader.at += 1
    return false
end

function read_named(reader::Reader)
    named, are_numbers = Dict{String,Any}(), true
    while has_more(reader, '}')
        name = read_text(reader)
        reader.at += 1
        named[name] = value = read_value(reader)
        are_numbers &= value isa Float64
    end
    (are_numbers && !isempty(named)) || return named
    numbers = Dict{String,Float64}()
    for (name, value) in named
        numbers[name] = value::Float64
    end
    return numbers
end

"Items of one type give a vector of that type, and rows of one length a matrix."
function read_list(reader::Reader)
    items = Any[]
    while has_more(reader, ']')
        push!(items, read_value(reader))
    end
    return isempty(items) ? items : Base.invokelatest(narrowed, items)  # which is compiled only if there is a list
end

function narrowed(items::Vector{Any})
    for kind in (Float64, Int, Bool, String)
        all(item -> item isa kind, items) && return Vector{kind}(items)
    end
    all(item -> item isa Union{Int,Float64}, items) && return Vector{Float64}(items)
    all(item -> item isa Array{<:Real} && size(item) == size(items[1]), items) || return items
    return reduce(vcat, [reshape(item, 1, size(item)...) for item in items])
end

function write_json(text::IOBuffer, @nospecialize(value), depth::Int)
    depth > 60 && throw(Unusable("What the model returned is nested too deeply, or contains itself."))
    if value isa Real
        write_number(text, value)
    elseif value === nothing || value === missing
        write(text, "null")
    elseif value isa Union{AbstractString,Symbol,Char}
        write_text(text, String(string(value)))
    elseif value isa AbstractDict
        write_dict(text, value, depth)
    elseif value isa AbstractVector{<:Pair}
        write_named(text, Any[item.first for item in value], Any[item.second for item in value], depth)
    elseif value isa AbstractArray && ndims(value) == 0
        write_json(text, value[], depth)
    elseif value isa Union{AbstractArray,Tuple}
        write(text, '[')
        for (i, item) in enumerate(value isa Tuple || ndims(value) == 1 ? value : eachslice(value; dims=1))
            i > 1 && write(text, ',')
            write_json(text, item, depth + 1)
        end
        write(text, ']')
    elseif value isa Number
        throw(Unusable("The model returned $value, which is not a real number."))
    elseif value isa Union{Function,Module,Type,AbstractSet,Pair,Base.Generator} || isempty(propertynames(value))
        throw(Unusable("The model returned a $(typeof(value)), not a number, an array or a container of named ones."))
    else  # a NamedTuple, a struct or a DataFrame
        names = Any[name for name in propertynames(value)]
        write_named(text, names, Any[getproperty(value, name) for name in names], depth)
    end
end

"A Dict has no order of its own, so it is given that of its names."
function write_dict(text::IOBuffer, @nospecialize(value), depth::Int)
    names, items = Any[], Any[]
    for name in keys(value)
        push!(names, name)
    end
    if value isa Dict{String}
        copyto!(names, sort!(Vector{String}(names)))
    elseif value isa Dict
        Base.invokelatest(sort!, names; by=name -> name isa Integer ? lpad(name, 20) : string(name))
    end
    for name in names
        push!(items, value[name])
    end
    write_named(text, names, items, depth)
end

function write_named(text::IOBuffer, names::Vector{Any}, items::Vector{Any}, depth::Int)
    write(text, '{')
    for i in eachindex(names)
        i > 1 && write(text, ',')
        write_text(text, names[i] isa Tuple ? join(names[i], ",") : String(string(names[i])))
        write(text, ':')
        write_json(text, items[i], depth + 1)
    end
    write(text, '}')
end

function write_number(text::IOBuffer, @nospecialize(value))
    value isa Integer && return write(text, string(value))
    number = Float64(value)::Float64
    return write(text, isfinite(number) ? string(number) : "null")
end

function write_text(text::IOBuffer, value::String)
    write(text, '"')
    for byte in codeunits(value)
        is_special = byte < 0x20 || byte == UInt8('"') || byte == UInt8('\\')
        is_special ? write(text, "\\u", string(byte; base=16, pad=4)) : write(text, byte)
    end
    write(text, '"')
end
