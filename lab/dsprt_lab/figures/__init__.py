"""Pictures, drawn with matplotlib. Import these only after `require("plot", ...)`."""
