// A unit with as much debug info as one of a real C++ program: nearly all of it is the standard library's.
#include <map>
#include <regex>
#include <sstream>
#include <unordered_map>

struct Row {
    std::string key;
    std::map<std::string, std::vector<int>> cells;
};

int work(const std::string &text) {
    std::unordered_map<std::string, Row> rows;
    rows[text].cells[text].push_back(1);
    std::ostringstream copy;
    copy << text;
    return std::regex_match(copy.str(), std::regex(text)) + rows.size();
}
