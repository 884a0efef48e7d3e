"""One file per measure, each with a function `measure(repeats)` that returns a `Result`."""
