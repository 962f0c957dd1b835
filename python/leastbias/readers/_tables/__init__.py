"""From a file's content to named columns, whatever they mean."""
