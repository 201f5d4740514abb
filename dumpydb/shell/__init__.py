"""The `dumpydb` command.

`main` reads the arguments and hands scripts (`scripts`) or typed input (`prompt`) to a `Shell`
(`runner`), which runs statements and dot commands (`commands`). A result becomes lines of text
in `modes` or `box`, and `output` delivers them.

A one-statement run has to start quickly, so prompt_toolkit, rich and matplotlib are imported only
where they are used.
"""
