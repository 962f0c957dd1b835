"""`correct` and `learn` for a `DrivenSystem`, whose time loop the library owns."""
