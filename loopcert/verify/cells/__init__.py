"""The one search for cells. A `Goal` says what a cell must do: the basin has one, and requirements have two."""
