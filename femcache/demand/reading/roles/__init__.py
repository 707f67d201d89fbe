"""Which columns hold the time, the content and the count: a guess is right, or becomes a question.

A name decides where it is usual and the values bear it out. Otherwise a column is taken only if no
other could serve, and a warning says so.
"""
