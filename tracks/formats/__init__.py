"""From a file or a data frame to `Tracks`.

containers   chooses among delimited, workbook, frames (Parquet and data frames) and xml; files makes lines of bytes
layouts      which format a header shows, and which column holds what
columns      the one typing step, from cells to metres, seconds and labels; with numbers and times
formats      plain, ngsim, highd, exid, interaction, sumo, vissim, commonroad: from typed columns to `Tracks`
maps         lanelet2
"""
