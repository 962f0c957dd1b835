"""Files that give a few numbers for each observable, such as its mean and its error."""
