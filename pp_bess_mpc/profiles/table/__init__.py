"""Where in the cells is the table, and which are its series?"""
