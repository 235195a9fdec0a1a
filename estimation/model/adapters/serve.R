# Loads a model in R and serves it by the protocol of docs/languages.md. It needs no package.
# Nothing of ours is in the global environment, which the model may clear or fill as it likes.
local(envir = new.env(parent = baseenv()), {
  path <- as.list(Sys.getenv(c("_SMM_FILE", "_SMM_FUNCTION", "_SMM_REQUESTS", "_SMM_REPLIES", "_SMM_ADAPTERS")))
  names(path) <- c("file", "name", "requests", "replies", "adapters")
  sys.source(file.path(path$adapters, "json.R"), environment(), keep.source = FALSE)

  attach(name = "smm", warn.conflicts = FALSE, list(
    Infeasible = function(reason = "") errorCondition(reason, class = "Infeasible"),
    Rows = function(values, cluster = NULL, lags = NULL) {
      structure(list(values = values, cluster = cluster, lags = lags), class = "Rows")
    }
  ))

  # Each pipe is open only for one message, since a model may call closeAllConnections().
  receive <- function() {
    pipe <- file(path$requests, "rb", raw = TRUE)
    on.exit(close(pipe))
    start <- readBin(pipe, "raw", 20)
    if (length(start) < 20) quit(save = "no")
    text <- rawToChar(c(start, readBin(pipe, "raw", as.integer(rawToChar(start[11:19])))))
    Encoding(text) <- "UTF-8"
    read_json(text)
  }

  send <- function(id, reply) {
    force(reply)
    flush(stdout())
    pipe <- file(path$replies, "wb", raw = TRUE)
    on.exit(close(pipe))
    writeBin(charToRaw(paste0('{"id":', sprintf("%.0f", id), ",", reply, "}\n")), pipe)
  }

  described <- function(call) {
    place <- attr(call, "srcref")
    is_the_error <- identical(call[[1]], quote(.handleSimpleError))  # which stands in the place of the line that failed
    what <- if (!is_the_error) paste0(substr(deparse(call, nlines = 1), 1, 100), " ")
    paste0("\n  ", what, sprintf("at %s:%d", attr(place, "srcfile")$filename, place[1]))
  }

  # The reply that `work` gives, or else its error, with the model's own calls that led to it.
  attempt <- function(work) {
    calls <- list()
    failed <- function(error) {
      if (inherits(error, "Infeasible")) return(paste0('"infeasible":', quoted(conditionMessage(error))))
      own <- Filter(function(call) !is.null(attr(call, "srcref")), calls)
      trace <- paste(vapply(utils::head(rev(own), 30), described, ""), collapse = "")
      call <- conditionCall(error)
      head <- if (is.null(call)) "Error: " else paste0("Error in ", deparse(call, nlines = 1), ": ")
      paste0('"error":', quoted(paste0(head, conditionMessage(error), trace)))
    }
    tryCatch(withCallingHandlers(work, error = function(error) calls <<- sys.calls()), error = failed)
  }

  # source(), read.csv(), readRDS() and load() all open their files through these two.
  files_opened <- function(work) {
    opened <- character()
    note <- function(name) if (is.character(name)) opened <<- c(opened, normalizePath(name, mustWork = FALSE))
    for (opener in c("file", "gzfile")) {
      suppressMessages(trace(opener, bquote(.(note)(description)), print = FALSE, where = baseenv()))
    }
    work
    shared <- normalizePath(c(.libPaths(), R.home(), tempdir()))
    Filter(function(name) !any(startsWith(name, shared)), unique(opened))
  }

  load_model <- function() {
    options(warn = 1, keep.source = TRUE)
    read <- function() source(path$file, encoding = if (l10n_info()$`UTF-8`) "UTF-8" else getOption("encoding"))
    files <- character()
    if (nzchar(Sys.getenv("_SMM_EXAMINING"))) files <- files_opened(read()) else read()
    if (!exists(path$name, globalenv(), inherits = FALSE)) {
      defined <- paste(utils::lsf.str(globalenv()), collapse = ", ")
      stop(sprintf("object '%s' not found. %s defines: %s", path$name, basename(path$file), defined), call. = FALSE)
    }
    model <<- get(path$name, globalenv())
    if (!is.function(model) || !length(formals(model))) {
      stop(sprintf("'%s' must be a function(params, seed, options).", path$name), call. = FALSE)
    }
    count <<- if ("..." %in% names(formals(model))) 3 else min(length(formals(model)), 3)
    packages <- setdiff(loadedNamespaces(), rownames(utils::installed.packages(.Library, priority = "base")))
    versions <- lapply(packages, function(package) unname(getNamespaceVersion(package)))
    names(versions) <- sprintf("%s (R)", packages)
    facts <- list(files = as.list(files), arguments = count, versions = c(versions, R = format(getRversion())))
    paste0('"loaded":', json(facts))
  }

  evaluate <- function(request) {
    given <- list2env(request, parent = baseenv())
    given[[path$name]] <- model
    output <- eval(as.call(lapply(c(path$name, c("params", "seed", "options")[seq_len(count)]), as.name)), given)
    if (inherits(output, "Infeasible")) stop(output)
    if (inherits(output, "Rows")) paste0('"rows":', rows_json(output)) else paste0('"moments":', json(output))
  }

  model <- count <- NULL
  send(0, attempt(load_model()))
  while (!is.null(count)) {
    request <- receive()
    send(request$id, attempt(evaluate(request)))
  }
})
