"""Words, tables and charts as data, and their drawing for a page, a paper or a notebook."""
