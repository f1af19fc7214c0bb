"""What a model gives to compiled code: a filter, which takes the rows one after another."""
