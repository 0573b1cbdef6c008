"""From a case file to a Study."""
