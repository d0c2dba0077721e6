"""Tables, plots, the HTML report and saved files. Private; reads results and changes nothing."""
