-- Sends the credentials in turn. Arguments: their header's name, and a file with one value a line.
local requests, last = {}, 0

function init(args)
    for value in io.lines(args[2]) do
        requests[#requests + 1] = wrk.format("GET", nil, { [args[1]] = value })
    end
end

function request()
    last = last % #requests + 1
    return requests[last]
end
