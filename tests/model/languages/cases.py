"""One model in each language. Its option `act` says what it does, and without one it gives the moments of a curve."""

import shutil

import pytest

from tests.helpers import CURVE_SPEC

PYTHON = {
    "model.py": """
        import math

        def moments(params):
            a, b = params["a"], params["b"]
            if a * b > 2.5:
                return {"sum": math.nan}
            return {"sum": a + b, "product": a * b, "decay": math.exp(-a * b**2.1)}
    """
}
JULIA = {
    "model.jl": """
        foreach(include, filter(endswith(".jl"), readdir(joinpath(@__DIR__, "parts"); join=true)))
        const POWER = parse(Float64, read(joinpath(@__DIR__, "inputs", "power.txt"), String))
        open(file -> println(file, getpid()), "starts.log", "a")
        struct Prices; rent::Float64; wage::Int; end
        @generated slow_to_compile(x) = (began = time(); while time() - began < 2.5 Libc.systemsleep(0.1) end; :x)

        function moments(params, seed, options)
            println("{\\"id\\": 1, \\"moments\\": {\\"sum\\": -1}}")
            act = get(options, "act", "")
            act == "" && return curve(params["a"], params["b"])
            return Base.invokelatest(getfield(Main, Symbol("do_", act)), params, seed, options)
        end
        do_echo(params, seed, options) = (; params, seed, corner=params["m"][1, 2], given=options["given"],
                                          same=options["text"] == "é \\"q\\" \\\\ \\n\\$x")
        do_shapes(_...) = (one=1, list=[1.0, NaN], grid=[1 2 3; 4 5 6], cube=reshape(1:8, 2, 2, 2), flag=true,
                           nested=(young=Dict(:renter => 0.1),), prices=Prices(2.5, 3))
        do_rows(_...) = Rows((x=[1.0, 2, 4, 9],); cluster=["a", "a", "b", "c"])
        do_complex(_...) = (root=sqrt(Complex(-1)),)
        do_nothing(_...) = nothing
        do_error(_...) = broken()
        do_exit(_...) = exit(3)
        do_hang(_...) = spin(1.0)
        do_compile(_...) = (y=slow_to_compile(1.0),)
    """,
    "parts/curve.jl": """
        function curve(a, b)
            a * b > 2.5 && throw(Infeasible("too \\"steep\\""))
            return (sum=a + b, product=a * b, decay=exp(-a * b^POWER))
        end
        broken() = error("the grid is empty")
        spin(x) = while x < 5; x = sin(x) + 1; end
    """,
}
R = {
    "model.R": """
        rm(list = ls())
        for (part in list.files("parts", full.names = TRUE)) source(part)
        POWER <- scan(sprintf("%s/power.%s", "inputs", "txt"), quiet = TRUE)
        cat(Sys.getpid(), "\\n", file = "starts.log", append = TRUE)
        paste0 <- function(...) stop("the model's own")

        moments <- function(params, seed, options) {
          cat('{"id": 1, "moments": {"sum": -1}}\\n')
          if (is.null(options$act)) return(curve(params$a, params$b))
          switch(options$act,
            echo = list(params = params, seed = seed, corner = params$m[1, 2], given = options$given,
                        same = options$text == "\\u00e9 \\"q\\" \\\\ \\n$x"),
            shapes = list(one = 1L, list = c(1, NA), grid = rbind(1:3, 4:6), cube = array(1:8, c(2, 2, 2)),
                          flag = TRUE, nested = list(young = c(renter = 0.1)), prices = c(rent = 2.5, wage = 3)),
            frame = list(wage = data.frame(low = 1:2, high = 3:4, row.names = c("young", "old"))),
            whole_frame = data.frame(low = 1:2, high = 3:4, row.names = c("young", "old")),
            twice = list(a = 1, a = 2),
            rows = Rows(list(x = c(p = 1, q = 2, r = 4, s = 9)), cluster = factor(c("a", "a", "b", "c"))),
            complex = list(root = sqrt(as.complex(-1))),
            nothing = { closeAllConnections(); NULL },
            error = broken(),
            exit = quit(status = 3),
            hang = repeat {}
          )
        }
    """,
    "parts/curve.R": """
        curve <- function(a, b) {
          if (a * b > 2.5) stop(Infeasible('too "steep"'))
          list(sum = a + b, product = a * b, decay = exp(-a * b^POWER))
        }
        broken <- function() {
          stop("the grid is empty")
        }
    """,
}
MATLAB = {
    "moments.m": """
        function m = moments(params, seed, options)
        persistent has_started
        if isempty(has_started)
            has_started = true;
            addpath(fullfile(fileparts(mfilename('fullpath')), 'parts'));
            log = fopen('starts.log', 'a'); fprintf(log, '%d\\n', getpid());
        end
        disp('{"id": 1, "moments": {"sum": -1}}');
        fclose('all');
        if ~isfield(options, 'act'), m = curve(params.a, params.b); return; end
        switch options.act  % unused is only in this comment
            case 'echo'
                m = struct('params', params, 'seed', seed, 'corner', params.m(1, 2), 'given', options.given);
                m.same = strcmp(options.text, ['é "q" \\ ', char(10), '$x']);
            case 'shapes'
                m = struct('one', int8(1), 'list', [1; NaN], 'grid', [1 2 3; 4 5 6], 'cube', reshape(1:8, 2, 2, 2));
                m.flag = true; m.nested.young.renter = 0.1; m.prices = containers.Map({'rent', 'wage'}, [2.5, 3]);
            case 'rows', m = Rows(struct('x', [1; 2; 4; 9]), 'cluster', {'a', 'a', 'b', 'c'});
            case 'complex', m.root = sqrt(-1);
            case 'error', m = broken();
            case 'exit', exit(3);
            case 'hang', while true, end
        end
        end
    """,
    "parts/curve.m": """
        function m = curve(a, b)
        if a * b > 2.5, error(Infeasible('too "steep"')); end
        m = struct('sum', a + b, 'product', a * b, 'decay', exp(-a * b^load('inputs/power.txt')));
        end
    """,
    "parts/broken.m": "function m = broken()\nerror('the grid is empty');\nend\n",
    "parts/unused.m": "function unused()\nend\n",
}
FILES = {"python": PYTHON, "julia": JULIA, "r": R, "matlab": MATLAB}
PROGRAMS = {
    "julia": ("julia", "conda-forge's julia"),
    "r": ("Rscript", "Debian's r-base-core"),
    "matlab": ("octave-cli", "Debian's octave"),
    "fortran": ("gfortran", "Debian's gfortran"),
}


def needing(language):
    program, source = PROGRAMS[language]
    absent = pytest.mark.skipif(shutil.which(program) is None, reason=f"it needs {program}, from {source}")
    return pytest.param(language, marks=[pytest.mark.system, absent])


EACH = [needing(language) for language in ("julia", "r", "matlab")]


def write_model(project, language, folder="study"):
    """Returns its spec."""
    for name, text in (FILES[language] | {"inputs/power.txt": "2.1\n"}).items():
        project.write(f"{folder}/{name}", text)
    return project.write(f"{folder}/spec.yaml", CURVE_SPEC.replace("model.py:moments", next(iter(FILES[language]))))
