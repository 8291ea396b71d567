"""Tables from text, workbooks and binary files, with no idea of what their columns mean."""
