"""TIFF, which is read and written by windows. From the bottom up:

container.py     directories, their entries and their strips or tiles, as bytes
codec.py         the samples of one strip or tile, to and from its bytes
planes.py        the pixels of one directory
drafts.py        those pixels with some of them changed
overviews.py     reduced copies: how to know one, and how to bring it up to date
pictures.py      which masks and reduced copies belong to which page
descriptions.py  what ImageJ, OME and tifffile say of a stack
reader.py        a file as pages
rewriter.py      those pages back into a new file that is like the old one
writer.py        any other pages as a TIFF
"""
