# JSON for serve.R. It reads only what the worker writes, which has no spaces but in its length.

# A list of plain numbers is one token, with names or without, and is read in one step.
TOKEN <- paste(
  '"(?:[^"\\\\]++|\\\\.)*+"', '\\[[-+0-9.e,]++\\]', '\\{(?:"[^"\\\\,:]++":[-+0-9.e]++,?)++\\}', '[][{}]', '[^][{}:,"\\s]++',
  sep = "|"
)

read_json <- function(text) {
  starts <- gregexpr(TOKEN, text, perl = TRUE)[[1]]
  tokens <- substring(text, starts, starts + attr(starts, "match.length") - 1)
  firsts <- substr(tokens, 1, 1)
  at <- 0
  read_value <- function() {
    token <- tokens[at <<- at + 1]
    switch(firsts[at],
      '"' = if (grepl("\\", token, fixed = TRUE)) str2lang(token) else substr(token, 2, nchar(token) - 1),
      "{" = if (token == "{") read_items("}") else read_named_numbers(token),
      "[" = if (token == "[") simplified(read_items("]")) else read_numbers(token),
      "t" = TRUE,
      "f" = FALSE,
      "n" = NULL,
      as.numeric(token)
    )
  }
  read_items <- function(closing) {
    items <- list()
    labels <- character()
    while (tokens[at + 1] != closing) {
      if (closing == "}") labels[length(labels) + 1] <- read_value()
      items[length(items) + 1] <- list(read_value())
    }
    at <<- at + 1
    if (closing == "}") names(items) <- labels
    items
  }
  read_value()
}

read_numbers <- function(token) as.numeric(strsplit(substr(token, 2, nchar(token) - 1), ",", fixed = TRUE)[[1]])

read_named_numbers <- function(token) {
  parts <- strsplit(chartr(":", ",", substr(token, 2, nchar(token) - 1)), ",", fixed = TRUE)[[1]]
  labels <- parts[c(TRUE, FALSE)]
  `names<-`(as.list(as.numeric(parts[c(FALSE, TRUE)])), substr(labels, 2, nchar(labels) - 1))
}

# Rows of one shape give a matrix, and single items of one type a vector.
simplified <- function(items) {
  shapes <- unique(lapply(items, function(item) list(typeof(item), length(item), dim(item))))
  if (length(shapes) != 1 || is.null(items[[1]]) || is.list(items[[1]])) return(items)
  first <- items[[1]]
  if (length(first) == 1 && is.null(dim(first))) return(unlist(items))
  array(do.call(rbind, lapply(items, c)), c(length(items), if (is.null(dim(first))) length(first) else dim(first)))
}

quoted <- function(text) {
  text <- enc2utf8(as.character(text))
  if (any(grepl('["\\\\\x01-\x1f]', text, perl = TRUE, useBytes = TRUE))) {
    for (code in c(92, 34, 1:31)) {
      text <- gsub(intToUtf8(code), sprintf("\\u%04x", code), text, fixed = TRUE, useBytes = TRUE)
    }
    Encoding(text) <- "UTF-8"
  }
  replace(paste0('"', text, '"'), is.na(text), "null")
}

joined <- function(items, labels) {
  if (is.null(labels) || !length(items)) return(paste0("[", paste(items, collapse = ","), "]"))
  paste0("{", paste0(quoted(paste(labels)), ":", items, collapse = ","), "}")
}

entries <- function(value) {
  if (is.complex(value)) stop("The model returned a complex number.", call. = FALSE)
  if (is.character(value) || is.factor(value)) return(quoted(value))
  numbers <- sprintf("%.17g", as.double(value))
  numbers[!is.finite(value)] <- "null"
  numbers
}

array_json <- function(items, shape, labels) {
  if (length(shape) > 1) {
    rows <- matrix(items, shape[1])
    items <- vapply(seq_len(shape[1]), function(i) array_json(rows[i, ], shape[-1], labels[-1]), "")
  }
  joined(items, labels[[1]])
}

# A data frame is read by column if it is the whole output, and else by row, as one of pandas is.
json <- function(value, is_whole = TRUE) {
  if (is.null(value)) return("null")
  if (is.data.frame(value)) {
    rows <- if (is.character(attr(value, "row.names"))) rownames(value)
    cells <- matrix(unlist(lapply(value, entries)), nrow(value), ncol(value), dimnames = list(rows, names(value)))
    if (is_whole) cells <- t(cells)
    return(array_json(cells, dim(cells), dimnames(cells)))
  }
  if (inherits(value, "lm")) value <- stats::coef(value)
  if (!is.list(value) && !is.atomic(value)) {
    stop(sprintf("The model returned a %s, not a number, an array or a list of them.", class(value)[1]), call. = FALSE)
  }
  if (is.list(value) && is.double(flat <- unlist(value)) && length(flat) == length(value)) {
    if (identical(as.list(flat), value)) return(joined(entries(flat), names(value)))  # the usual case, in one step
  }
  items <- if (is.list(value)) vapply(value, json, "", FALSE, USE.NAMES = FALSE) else entries(value)
  if (!is.null(dim(value))) return(array_json(items, dim(value), dimnames(value)))
  if (is.atomic(value) && length(value) == 1 && is.null(names(value))) items else joined(items, names(value))
}

# The observations' own names, such as those of residuals, say nothing about the moments.
rows_json <- function(rows) {
  columns <- function(value) {
    if (is.matrix(value) && !is.null(colnames(value))) value <- as.data.frame(value, optional = TRUE)
    if (is.list(value)) lapply(value, columns) else unname(value)
  }
  json(list(values = columns(rows$values), cluster = unname(rows$cluster), lags = rows$lags))
}
